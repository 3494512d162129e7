"""What comes before the search proper: finding the order, and growing from smaller D."""
