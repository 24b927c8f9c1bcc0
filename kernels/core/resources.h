#pragma once

#include <vector>

#include "core/backend.h"

namespace headshard {

struct Buffer {
  std::unique_ptr<Memory> memory;
  ElementType type;
  size_t length;

  size_t bytes() const { return length * bytesOf(type); }
};

// The buffers and matrices of a device, by the ids that JavaScript holds.
class Resources {
 public:
  explicit Resources(Backend& backend) : backend_(backend) {}

  int createBuffer(ElementType type, size_t length);
  // Keeps the id but not the contents.
  void resizeBuffer(int id, size_t length);
  const Buffer& buffer(int id) const;
  void write(int id, std::span<const std::byte> source);
  void read(int id, std::span<std::byte> target);

  int createMatrix(const MatrixShape& shape);
  const Matrix& matrix(int id) const;
  // Each row of `stored` starts with the block that holds the matrix's first column.
  void fillMatrix(int id, int firstRow, int rowCount, std::span<const std::byte> stored, size_t rowStride);

 private:
  Backend& backend_;
  std::vector<Buffer> buffers_;
  std::vector<std::unique_ptr<Matrix>> matrices_;
};

}  // namespace headshard
