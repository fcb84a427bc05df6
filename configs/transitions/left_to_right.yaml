kind: left_to_right
