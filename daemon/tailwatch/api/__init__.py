"""The HTTP routes, their JSON documents, and the status page."""
