export const TRANSPORT_CHOICES = ['auto', 'verbs', 'shm'] as const satisfies TransportChoice[];
export type TransportChoice = 'auto' | 'verbs' | 'shm';
