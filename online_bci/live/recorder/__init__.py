"""Recording a session: the cued protocol, and XDF that is appended as it goes."""
