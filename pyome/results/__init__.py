"""The fit: certificate, inference, summary, explanation and plots."""
