"""The stages of which commands are made. Each takes earlier stages' records, and calls no other."""
