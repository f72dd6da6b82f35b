"""Draw samples until the estimate is certified."""
