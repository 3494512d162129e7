"""What the record of a release is made with, and checked with."""
