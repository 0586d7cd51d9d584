// Preloaded, it gives this Node the name that V8 16 has for GetBackingStore.
#include <memory>

std::shared_ptr<void> OldName(void* buffer) asm("_ZN2v811ArrayBuffer15GetBackingStoreEv");
std::shared_ptr<void> NewName(void* buffer) asm("_ZN2v815ArrayBufferBase15GetBackingStoreEv");

std::shared_ptr<void> NewName(void* buffer) { return OldName(buffer); }
