kind: template
