include: _facts.yaml
task: local_choice
output_type: multiple_choice
doc_to_choice: choices
doc_to_target: 0
metric_list:
  - metric: acc
