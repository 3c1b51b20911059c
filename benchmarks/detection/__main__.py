from benchmarks.detection.race import main

main()
