const TOKEN_KEY = 'tokenwell-token';
const TIMEOUT_MS = 8000;

/** The server answered, and said no. */
export class Refusal extends Error {
  readonly status: number;

  constructor(status: number, reason: string) {
    super(reason);
    this.status = status;
  }
}

export function setToken(token: string): void {
  sessionStorage.setItem(TOKEN_KEY, token);
}

export function hasToken(): boolean {
  return sessionStorage.getItem(TOKEN_KEY) !== null;
}

/** A GET, or with a query a POST, so that no descriptor's value is ever part of a URL. */
export async function ask(path: string, query?: object): Promise<Response> {
  const response = await fetch(path, {
    headers: hasToken() ? { authorization: `Bearer ${sessionStorage.getItem(TOKEN_KEY)}` } : {},
    signal: AbortSignal.timeout(TIMEOUT_MS),
    ...(query && { method: 'POST', body: JSON.stringify(query) }),
  });
  if (!response.ok) throw new Refusal(response.status, (await response.text()).trim());
  return response;
}

export function reasonOf(error: unknown): string {
  return error instanceof Refusal ? `The server says: ${error.message}.` : 'The server is not answering.';
}
