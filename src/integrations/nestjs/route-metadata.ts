// What Nest's own decorators have recorded about a route's handler. Nest has no public reader for these names.

/** Nest names each parameter `<kind>:<position>`. */
const KINDS = { response: /^[12]:/, url: /^(?:4|5|10):/ };

function parametersOf(prototype: object, method: string | symbol): string[] {
  return Object.keys(Reflect.getMetadata('__routeArguments__', prototype.constructor, method) ?? {});
}

/** True if the handler has `@Res()` or `@Next()`. */
export function takesResponse(prototype: object, method: string | symbol): boolean {
  return parametersOf(prototype, method).some((name) => KINDS.response.test(name));
}

/** True if the handler sends the response itself. With `@Res({ passthrough: true })`, Nest still sends it. */
export function sendsResponse(prototype: object, method: string | symbol): boolean {
  const isPassthrough = Reflect.getMetadata('__responsePassthrough__', prototype.constructor, method);
  return takesResponse(prototype, method) && !isPassthrough;
}

/** True if the handler has no parameters but `@Query()`, `@Param()` and `@HostParam()`. */
export function takesOnlyUrl(prototype: object, method: string | symbol): boolean {
  return parametersOf(prototype, method).every((name) => KINDS.url.test(name));
}

export function versionsOf(controller: object, handler: object): string[] {
  const version: unknown =
    Reflect.getMetadata('__version__', handler) ?? Reflect.getMetadata('__version__', controller) ?? [];
  return [version].flat().map(String);
}

/** The handler's own interceptors, in the order in which they run. */
export function interceptorsOf(handler: object): unknown[] {
  return Reflect.getMetadata('__interceptors__', handler) ?? [];
}

export function isServerSentEvents(handler: object): boolean {
  return Boolean(Reflect.getMetadata('__sse__', handler));
}
