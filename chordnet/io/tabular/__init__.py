"""Tables of timed labels and beats: their dialects, and what each column means."""
