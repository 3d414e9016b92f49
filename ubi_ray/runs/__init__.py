"""A command's work and what it stores: the job, its folder, checkpoint, summary and models."""
