"""The browser page and its server, a process apart from the daemon."""
