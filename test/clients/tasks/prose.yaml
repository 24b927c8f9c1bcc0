task: local_prose
dataset_path: text
dataset_kwargs:
  data_files:
    test: test/fixtures/demo/passage.txt
  sample_by: paragraph
test_split: test
output_type: loglikelihood_rolling
doc_to_text: ""
doc_to_target: "{{text}}"
metric_list:
  - metric: word_perplexity
  - metric: bits_per_byte
