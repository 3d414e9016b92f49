"""A simulated insurer whose truth is known. It uses nothing from the product."""
