"""What `correct` takes beside plain p-values: exact tests with their supports, and e-values."""
