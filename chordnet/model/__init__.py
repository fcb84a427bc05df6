"""What is trained: front ends, emissions, transitions, the hybrid that joins them, and its file."""
