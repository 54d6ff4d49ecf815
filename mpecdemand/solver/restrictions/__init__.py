"""What a user has added to a model: reading it, what it means at the answer, and which parts conflict."""
