"""Reading a user's file as a typed frame."""
