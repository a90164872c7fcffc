"""Tables, summaries, explanations and plots."""
