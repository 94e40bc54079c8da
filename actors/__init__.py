"""All that knows Ray. Import `actors.cluster` and enter `connect` before any other module here."""
