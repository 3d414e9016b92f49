"""The public functions. This is the only place that joins the steps."""
