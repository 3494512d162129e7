"""What a run file asks for, read and checked in full before any work."""
