"""What every layer uses: errors, text files, size limits and array types."""
