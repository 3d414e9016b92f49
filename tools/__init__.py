"""Scripts for those who change the project. docs/architecture.md says when to run each."""

from pathlib import Path

ROOT = Path(__file__).parents[1]
