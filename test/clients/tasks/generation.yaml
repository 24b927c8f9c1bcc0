include: _facts.yaml
task: local_generation
output_type: generate_until
doc_to_target: " {{choices[0]}}"
generation_kwargs:
  until: [".", ",", "\n"]
  max_gen_toks: 6
  do_sample: false
metric_list:
  - metric: exact_match
