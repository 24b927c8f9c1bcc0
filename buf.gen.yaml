# Types only: protobufjs reads the .proto files at run time, so serving needs no generated code.
version: v2
clean: true
plugins:
  - local: node_modules/.bin/protoc-gen-ts_proto
    out: proto/generated
    opt:
      - onlyTypes=true
      - outputServices=none
      - enumsAsLiterals=true
      - stringEnums=true
      - unrecognizedEnum=false
      - useNullAsOptional=true
      - forceLong=string
      - importSuffix=.ts
