/** More than half of `expectedNodes`. Without that option, one. */
export function majorityOf({ expectedNodes = 1 }: { readonly expectedNodes: number | undefined }): number {
  return Math.floor(expectedNodes / 2) + 1;
}
