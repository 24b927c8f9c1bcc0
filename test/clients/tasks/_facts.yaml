# Twenty model-written prompts, each with its right continuation first. Paths start at the repository's root.
dataset_path: json
dataset_kwargs:
  data_files:
    test: test/clients/tasks/facts.jsonl
test_split: test
doc_to_text: "{{context}}"
