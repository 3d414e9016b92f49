"""Random discounts: drawing them, and measuring what they did."""
