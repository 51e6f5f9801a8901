"""What every part shares: errors and warnings, records, checks of arguments, the checkpoint file."""
