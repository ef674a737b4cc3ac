"""The editor: a page on which to move relativities, see what that does, and save it as overrides."""
