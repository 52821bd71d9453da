"""The only code that splits communicators or moves batches between ranks."""
