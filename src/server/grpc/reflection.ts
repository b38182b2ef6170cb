import type { handleBidiStreamingCall, Server } from '@grpc/grpc-js';
import { loadSync, type MessageTypeDefinition } from '@grpc/proto-loader';
import { ReflectionService } from '@grpc/reflection';
import descriptor from 'protobufjs/ext/descriptor/index.js';
import { PROTO_ROOT } from '../../wire/proto-files.js';

// The descriptors that protobufjs writes list no imports, use relative type names and misname map
// entries. grpcurl refuses all three, so they are mended here.

/** A request holds a name or two. */
const MAX_REQUEST_BYTES = 4096;

interface MessageProto {
  name: string;
  field: { name: string; typeName: string; jsonName: string }[];
  nestedType: MessageProto[];
  enumType: { name: string }[];
  options: { mapEntry?: boolean } | null;
}

interface FileProto {
  name: string;
  package: string;
  dependency: string[];
  messageType: MessageProto[];
  enumType: { name: string }[];
}

function* messagesIn(messages: readonly MessageProto[], scope: string): Generator<[string, MessageProto]> {
  for (const message of messages) {
    yield [`${scope}.${message.name}`, message];
    yield* messagesIn(message.nestedType, `${scope}.${message.name}`);
  }
}

function nameMapEntries(message: MessageProto): void {
  for (const entry of message.nestedType.filter(({ options }) => options?.mapEntry)) {
    const field = message.field.find(({ typeName }) => typeName === entry.name);
    entry.name = `${camelCase(`_${field?.name}`)}Entry`;
    if (field) field.typeName = entry.name;
  }
}

function camelCase(name: string): string {
  return name.replace(/_(.)/g, (_, letter: string) => letter.toUpperCase());
}

function mend(files: readonly FileProto[]): void {
  const homes = new Map<string, string>();
  for (const file of files) {
    for (const { name } of file.enumType) homes.set(`.${file.package}.${name}`, file.name);
    for (const [path, message] of messagesIn(file.messageType, `.${file.package}`)) {
      nameMapEntries(message);
      for (const name of [path, ...message.enumType.map((type) => `${path}.${type.name}`)])
        homes.set(name, file.name);
    }
  }
  for (const file of files) {
    const imports = new Set<string>();
    for (const [path, message] of messagesIn(file.messageType, `.${file.package}`)) {
      const scopes = path.split('.').map((_, index, parts) => parts.slice(0, index + 1).join('.'));
      for (const field of message.field) {
        field.jsonName = camelCase(field.name);
        const typeName = scopes
          .map((scope) => `${scope}.${field.typeName}`)
          .findLast((name) => homes.has(name));
        if (typeName) field.typeName = typeName;
        imports.add(homes.get(field.typeName) ?? file.name);
      }
    }
    file.dependency = [...imports].filter((name) => name !== file.name);
  }
}

/** The library reads on while its replies pile up unsent, and echoes each request. Callers need no token. */
function bounded(server: Server): Pick<Server, 'addService'> {
  return {
    addService(definition, handlers) {
      for (const [name, method] of Object.entries(definition)) {
        const requestDeserialize = (bytes: Buffer) => {
          if (bytes.length > MAX_REQUEST_BYTES)
            throw new Error(`the request is over ${MAX_REQUEST_BYTES} bytes`);
          return method.requestDeserialize(bytes);
        };
        const answer = handlers[name] as handleBidiStreamingCall<unknown, unknown>;
        const paced: typeof answer = (call) => {
          answer(call);
          call.on('data', () => call.writableNeedDrain && call.pause()).on('drain', () => call.resume());
        };
        server.addService({ [name]: { ...method, requestDeserialize } }, { [name]: paced });
      }
    },
  };
}

/** Lets grpcurl and its kind call these files' services with no files of their own. */
export function addReflection(server: Server, protoFiles: readonly string[]): void {
  const definitions = Object.values(loadSync([...protoFiles], { includeDirs: [PROTO_ROOT], keepCase: true }));
  // Every type carries the descriptors of all the files.
  const anyType = definitions.find((definition) => 'format' in definition) as MessageTypeDefinition<
    object,
    object
  >;
  const { FileDescriptorProto } = descriptor;
  const files = anyType.fileDescriptorProtos.map(
    (bytes) => FileDescriptorProto.decode(bytes) as object as FileProto,
  );
  mend(files);
  const fileDescriptorProtos = files.map((file) => Buffer.from(FileDescriptorProto.encode(file).finish()));
  new ReflectionService({ mended: { ...anyType, fileDescriptorProtos } }).addToServer(bounded(server));
}
