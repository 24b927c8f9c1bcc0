#pragma once

#include <vector>

#include "core/backend.h"

namespace headshard {

struct Buffer {
  std::unique_ptr<Memory> memory;
  ElementType type;
  size_t length;
  // Where the host sees a borrowed buffer, and null for any other.
  std::byte* host = nullptr;

  size_t bytes() const { return length * bytesOf(type); }
};

// The buffers and matrices of a device, by the ids that JavaScript holds.
class Resources {
 public:
  explicit Resources(Backend& backend) : backend_(backend) {}

  int createBuffer(ElementType type, size_t length);
  // The caller keeps `host` alive until the buffer is released.
  int borrowBuffer(ElementType type, size_t length, std::byte* host);
  void releaseBuffer(int id);
  // Keeps the id but not the contents.
  void resizeBuffer(int id, size_t length);
  const Buffer& buffer(int id) const;
  void write(int id, size_t byteOffset, std::span<const std::byte> source);
  void read(int id, size_t byteOffset, std::span<std::byte> target);

  int createMatrix(const MatrixShape& shape);
  const Matrix& matrix(int id) const;
  // Each row of `stored` starts with the block that holds the matrix's first column.
  void fillMatrix(int id, int firstRow, int rowCount, std::span<const std::byte> stored, size_t rowStride);

 private:
  int add(Buffer buffer);

  Backend& backend_;
  std::vector<Buffer> buffers_;
  std::vector<int> releasedIds_;
  std::vector<std::unique_ptr<Matrix>> matrices_;
};

}  // namespace headshard
