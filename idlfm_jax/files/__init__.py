"""Files that the package writes, and the published data sets that it fetches."""
