"""Whether timed labels fit a recording, and how to move those that were made for another edition of it."""
