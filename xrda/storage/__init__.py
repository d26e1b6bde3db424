"""What is written into results, attachments and checkpoints."""
