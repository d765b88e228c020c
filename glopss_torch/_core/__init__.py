"""What every layer needs: checks, batches and masks, files, and control of torch's modes."""
