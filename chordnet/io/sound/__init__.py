"""Audio from files, arrays, pipes and microphones, as mono samples at a chosen rate."""
