"""The steps that commands are lists of.

A step hands one stage what it needs from the run: its own options, the workspace, the log and a
folder. It then records what the stage returns, and checkpoints it if it is worth not repeating.
They are in several modules so that a command imports only the libraries that it uses.
"""
