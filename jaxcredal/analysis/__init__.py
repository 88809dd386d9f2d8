"""What is built on brackets: verdicts, tolerance, sensitivity, training, plots and reports."""
