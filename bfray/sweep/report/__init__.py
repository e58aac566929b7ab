"""The charts and the page that show a sweep's stored runs."""
