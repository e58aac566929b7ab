"""What every package needs: errors, limits, numbers, text, files and locks."""
