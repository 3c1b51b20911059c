from conformal_monitor.cli.app import main

main()
