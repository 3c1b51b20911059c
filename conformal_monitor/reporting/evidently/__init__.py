"""Everything that imports Evidently, which takes seconds: import these modules late."""
