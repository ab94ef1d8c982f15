"""Numbers and matrices that hold one value for each of several channels, and their algebra."""
