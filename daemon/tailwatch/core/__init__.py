"""Small helpers that know nothing of risk: tasks, retries, HTTP, JSON, logs and symbols."""
