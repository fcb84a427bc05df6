kind: circle_of_fifths
stay: 0.5
