import { join } from "node:path";
import type { Server } from "@grpc/grpc-js";
import { loadSync, type MessageTypeDefinition } from "@grpc/proto-loader";
import { ReflectionService } from "@grpc/reflection";
import { protoPath as healthContract } from "grpc-health-check";
import descriptor from "protobufjs/ext/descriptor/index.js";
import { packageRoot } from "../../common/installation.ts";

interface MessageDescriptor {
  name: string;
  field: { name: string; jsonName: string; typeName: string; oneofIndex: number; proto3Optional: boolean }[];
  nestedType: MessageDescriptor[];
  oneofDecl: { name: string }[];
  options: { mapEntry: boolean } | null;
}

export function addReflection(server: Server, contractFiles: string[]): void {
  // Loaded apart from the codec, which renames fields to camel case.
  const contracts = loadSync([...contractFiles, healthContract], {
    includeDirs: [join(packageRoot, "proto")],
    keepCase: true,
  });
  // Every message carries the descriptors of all the files.
  const message = contracts["grpc.health.v1.HealthCheckRequest"] as MessageTypeDefinition<object, object>;
  const fileDescriptorProtos = message.fileDescriptorProtos.map(repairFile);
  new ReflectionService({ files: { ...message, fileDescriptorProtos } }).addToServer(server);
}

function repairFile(encoded: Buffer): Buffer {
  const file = descriptor.FileDescriptorProto.decode(encoded);
  (file as unknown as { messageType: MessageDescriptor[] }).messageType.forEach(repairMessage);
  return Buffer.from(descriptor.FileDescriptorProto.encode(file).finish());
}

/** Makes protobufjs's descriptors say what protoc's would. Go and C++ clients refuse its names for map entries. */
function repairMessage(message: MessageDescriptor): void {
  for (const field of message.field) {
    field.jsonName = field.name.replace(/_(.)/g, (_, letter: string) => letter.toUpperCase());
    const oneof = Object.hasOwn(field, "oneofIndex") ? message.oneofDecl[field.oneofIndex] : undefined;
    if (oneof?.name === `_${field.name}`) field.proto3Optional = true;
    const entry = message.nestedType.find((type) => type.options?.mapEntry && type.name === field.typeName);
    if (!entry) continue;
    entry.name = `${field.jsonName[0].toUpperCase()}${field.jsonName.slice(1)}Entry`;
    field.typeName = entry.name;
  }
  message.nestedType.forEach(repairMessage);
}
