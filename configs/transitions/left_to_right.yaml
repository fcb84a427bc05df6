kind: left_to_right
states: 3
insertion_penalty: 0.0
