"""The stages of which commands are made.

A stage takes its own options and the records of earlier stages, and returns a record. It works in a
`Workspace` and reports to a `RunLog`. It never calls another stage, and never sees the run's other
options, its summary or its checkpoint: `commands.steps` passes things between them.
"""
