include: _facts.yaml
task: local_cloze
output_type: loglikelihood
doc_to_target: " {{choices[0]}}"
metric_list:
  - metric: perplexity
  - metric: acc
