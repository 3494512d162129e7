"""What every layer needs and no physics is in: argument checks, files, signals and messages."""
