"""From a history of scores and discounts to each driver's response."""
