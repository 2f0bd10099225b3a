"""Running a fit. Private.

`job` checks the arguments, and `machine` or `cluster` takes the job through its `run.Run`. The other modules
serve those.
"""
